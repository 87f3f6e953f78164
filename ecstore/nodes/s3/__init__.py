"""Nodes in S3 buckets."""

from ecstore.nodes.s3.node import S3Node

__all__ = ["S3Node"]
