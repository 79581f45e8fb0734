"""Spreading independent work over the cores."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import cv2
from threadpoolctl import threadpool_limits

MAX_THREADS = 4

S = TypeVar("S")
T = TypeVar("T")


@contextmanager
def libraries_held_back() -> Iterator[None]:
    """Keeps NumPy and OpenCV off two cores that our own threads fill, where theirs would spin."""
    before = cv2.getNumThreads()
    cv2.setNumThreads(max(1, before - 2))
    try:
        with threadpool_limits(1, "blas"):
            yield
    finally:
        cv2.setNumThreads(before)


def in_threads(work: Callable[[S], T], items: Iterable[S]) -> list[T]:
    """In order, on a few threads: one item's operations are too small for XLA to spread out."""
    pool = ThreadPoolExecutor(min(MAX_THREADS, os.cpu_count() or 1))
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)
