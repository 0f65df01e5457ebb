"""A progress bar for long loops."""

from collections.abc import Iterable, Iterator
from typing import TypeVar

from rich.console import Console
from rich.progress import track

T = TypeVar("T")


def with_progress(items: Iterable[T], total: int, description: str) -> Iterator[T]:
    """The items, under a bar on standard error if that is a terminal. The bar goes when they end."""
    console = Console(stderr=True)
    yield from track(items, description, total, console=console, transient=True) if console.is_terminal else items
