"""One example of every codec, with the figures that its paper gives."""

from typing import NamedTuple


class Example(NamedTuple):
    spec: str
    n: int
    alpha: int
    data: int  # sub-chunks
    distance: int
    repairs: dict[int, int]  # sub-chunks read, and for how many shards


CORE = [
    Example("rs:k=4,m=2", 6, 1, 4, 3, {4: 6}),
    Example("clay:k=4,m=2", 6, 8, 32, 3, {20: 6}),
    Example("lrc:k=12,l=2,g=2", 16, 1, 12, 4, {6: 14, 12: 2}),
]
RECOMMENDED = [
    Example("pyramid:groups=2-2-3-4,g=3", 18, 1, 11, 5, {2: 6, 3: 4, 4: 5, 11: 3}),
    Example("tamo-barg:n=15,k=8,r=4", 15, 1, 8, 7, {4: 15}),
    Example("mr:n=15,k=10,r=4", 15, 1, 10, 4, {4: 15}),
    Example("xorbas", 16, 1, 10, 5, {5: 16}),
    Example("gabidulin:k=9,groups=4-4-3", 14, 2, 18, 4, {8: 10, 6: 4}),
    Example("piggyback:k=10,m=4", 14, 2, 20, 5, {13: 10, 20: 4}),
    Example("clay:k=10,m=4,alpha=4", 14, 4, 40, 5, {22: 8, 19: 6}),
    Example("clay:k=10,m=4,alpha=16", 14, 16, 160, 5, {64: 12, 52: 2}),
    Example("pm-rbt:k=6,m=6", 12, 6, 36, 7, {11: 6, 36: 6}),
]
SPECIALIST = [
    Example("zigzag:k=4,m=2", 6, 16, 64, 3, {40: 4, 64: 2}),
    Example("mbr:n=5,k=3", 5, 4, 9, 3, {4: 5}),
    Example("fractional:side=3,k=3", 6, 3, 7, 4, {3: 6}),
    Example("product:r=3,t=2", 16, 1, 9, 4, {3: 16}),
    Example("wang:r=3,t=2", 10, 1, 6, 3, {3: 10}),
    Example("multilayer:k=6,width=3,delta=3-2,g=3", 16, 1, 6, 7, {2: 9, 3: 4, 6: 3}),
    Example("multisymbol:k=8,r=4,bundle=2,t=2,g=2", 18, 1, 8, 7, {4: 16, 8: 2}),
    Example("sequential:k=12,r=4", 18, 1, 12, 3, {4: 18}),
    Example("hierarchical:sites=2,groups=3,r=3,g=2", 24, 1, 14, 6, {3: 24}),
    Example("local-msr:k=7,groups=3,r=3,delta=3", 15, 8, 56, 5, {16: 15}),
    Example("local-mbr:groups=3,size=5,r=3,data=20", 15, 4, 20, 5, {4: 15}),
]
EXAMPLES = CORE + RECOMMENDED + SPECIALIST


def spec_of(example):
    return example.spec
