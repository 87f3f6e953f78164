from collections.abc import Sequence

from ecstore.coding.kernel.step import Buffer

def paths() -> tuple[str, ...]: ...
def load(
    path: str, words: bytes, coefficients: bytes, inputs: int, outputs: int, scratch: int, /
) -> object: ...
def run(
    loaded: object, sources: Sequence[Buffer], targets: Sequence[Buffer], width: int, /
) -> None: ...
