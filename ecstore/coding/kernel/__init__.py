"""Runs programs of GF(2^8) matrix steps over rows of bytes, as fast as the processor allows."""

from ecstore.coding.kernel.choice import available_kernels, kernel_name
from ecstore.coding.kernel.field import MULTIPLY
from ecstore.coding.kernel.program import Program
from ecstore.coding.kernel.step import Step

__all__ = ["MULTIPLY", "Program", "Step", "available_kernels", "kernel_name"]
