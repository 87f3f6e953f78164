def available_kernels() -> tuple[str, ...]:
    return ("numpy",)


def kernel_name() -> str:
    return "numpy"
