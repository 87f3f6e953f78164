"""Nodes on FTP, SFTP and other fsspec filesystems."""
