"""An fsspec filesystem that erasure-codes files across S3 buckets and directories."""
