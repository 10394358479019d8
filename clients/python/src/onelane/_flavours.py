"""Gives each method, which is written once, a blocking and an asynchronous form with true types."""

from collections.abc import AsyncGenerator, Callable, Coroutine, Generator
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar, overload

from ._calls import Call
from ._decode import decode, read
from ._io import iterate, run
from ._link import Link
from .models import NodeReach, Page

P = ParamSpec("P")
T = TypeVar("T")


class Methods:
    """The base of each group of methods."""

    _link: Link


class Blocking:
    """Marks the client whose methods block."""


class Awaiting:
    """Marks the client whose methods are awaited."""


@dataclass(frozen=True)
class AsyncListing(Generic[T]):
    """A list on the cluster. Iterating over it reads it anew, a page at a time."""

    _link: Link
    _kind: type[T]
    _call: Call

    async def pages(self, cursor: str | None = None) -> AsyncGenerator[Page[T], None]:
        """Its pages, from the first or from the `next` of an earlier one."""
        while True:
            call = replace(self._call, query={**self._call.query, "cursor": cursor})
            page = read(dict[str, Any], await self._link.fetch(call))
            items = [decode(self._kind, item) for item in decode(list, page.get("items"))]
            cursor = page.get("next")
            yield Page(items, cursor, decode(list[NodeReach], page.get("nodes", [])))
            if cursor is None:
                return

    async def __aiter__(self) -> AsyncGenerator[T, None]:
        async for page in self.pages():
            for item in page.items:
                yield item


@dataclass(frozen=True)
class Listing(Generic[T]):
    """A list on the cluster. Iterating over it reads it anew, a page at a time."""

    _inner: AsyncListing[T]

    def pages(self, cursor: str | None = None) -> Generator[Page[T], None, None]:
        """Its pages, from the first or from the `next` of an earlier one."""
        return iterate(self._inner.pages(cursor))

    def __iter__(self) -> Generator[T, None, None]:
        return (item for page in self.pages() for item in page.items)


class TwoForms:
    def __init__(self, method: Callable[..., Any], block: Callable[[Any], Any]) -> None:
        @wraps(method)
        def blocking(*arguments: Any, **keywords: Any) -> Any:
            return block(method(*arguments, **keywords))

        self.awaiting, self.blocking, self.__doc__ = method, blocking, method.__doc__

    def bind(self, client: object, owner: type) -> Any:
        method = self.blocking if issubclass(owner, Blocking) else self.awaiting
        return method.__get__(client, owner)


class operation(TwoForms, Generic[P, T]):
    """A method that gives one value."""

    def __init__(self, method: Callable[Concatenate[Any, P], Coroutine[Any, Any, T]]) -> None:
        super().__init__(method, run)

    @overload
    def __get__(self, client: Blocking, owner: type) -> Callable[P, T]: ...
    @overload
    def __get__(self, client: Awaiting, owner: type) -> Callable[P, Coroutine[Any, Any, T]]: ...
    def __get__(self, client: object, owner: type) -> Any:
        return self.bind(client, owner)


class streaming(TwoForms, Generic[P, T]):
    """A method that gives values as they come."""

    def __init__(self, method: Callable[Concatenate[Any, P], AsyncGenerator[T, None]]) -> None:
        super().__init__(method, iterate)

    @overload
    def __get__(self, client: Blocking, owner: type) -> Callable[P, Generator[T, None, None]]: ...
    @overload
    def __get__(self, client: Awaiting, owner: type) -> Callable[P, AsyncGenerator[T, None]]: ...
    def __get__(self, client: object, owner: type) -> Any:
        return self.bind(client, owner)


class listing(TwoForms, Generic[P, T]):
    """A method that gives a list with pages."""

    def __init__(self, method: Callable[Concatenate[Any, P], AsyncListing[T]]) -> None:
        super().__init__(method, Listing)

    @overload
    def __get__(self, client: Blocking, owner: type) -> Callable[P, Listing[T]]: ...
    @overload
    def __get__(self, client: Awaiting, owner: type) -> Callable[P, AsyncListing[T]]: ...
    def __get__(self, client: object, owner: type) -> Any:
        return self.bind(client, owner)
