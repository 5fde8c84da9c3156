"""Keep some of a table's columns as they are, to be written beside its predictions."""

from collections.abc import Iterable, Iterator
from typing import Any

import pyarrow as pa

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.reading import Request


class Carried:
    """The cells of all the file's rows, in a scratch file. Text stays text, as 007 does."""

    def __init__(self, request: Request, names: list[str]) -> None:
        self.names, self._path, self._stack = names, request.scratch / "carried", request.stack
        self._file = self._stack.enter_context(open(self._path, "wb"))  # noqa: SIM115
        self._source, self._schemas = request.path, list[Any]()

    def add(self, columns: list[Any]) -> None:
        """Keep the next rows. Each batch is a stream of its own, since parts may differ in type."""
        table = pa.table(columns, self.names)
        with pa.ipc.new_stream(self._file, table.schema) as stream:
            stream.write_table(table)
        if table.schema not in self._schemas:
            self._schemas.append(table.schema)

    def _schema(self) -> Any:
        """Return types that hold every part's cells: the widest, or else text."""
        fields = []
        for place, name in enumerate(self.names):
            own = [pa.schema([schema.field(place)]) for schema in self._schemas]
            try:
                fields.append(pa.unify_schemas(own, promote_options="permissive").field(0))
            except pa.ArrowException:
                fields.append(pa.field(name, pa.string()))
        return pa.schema(fields)

    def pieces(self, lengths: Iterable[int]) -> Iterator[Any]:
        """Yield the rows in order, as tables of these lengths."""
        self._file.flush()
        waiting = (schema := self._schema()).empty_table()
        file = self._stack.enter_context(pa.OSFile(str(self._path)))
        for length in lengths:
            while len(waiting) < length:
                try:
                    more = pa.ipc.open_stream(file).read_all().cast(schema)
                except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
                    cause = f"its parts give the columns of --carry types that disagree ({error})"
                    raise InputError(f"{self._source}: {cause}") from None
                waiting = pa.concat_tables([waiting, more])
            yield waiting.slice(0, length)
            waiting = waiting.slice(length)
