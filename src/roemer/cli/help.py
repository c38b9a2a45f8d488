"""Help pages that list arguments by their names alone. Typer's own add Python's types."""

from typing import Any

from typer.core import TyperArgument, TyperCommand


class Command(TyperCommand):
    """It overrides only the hooks that Click documents."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return ["[OPTIONS]", *(name for name, _ in self._arguments())]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        options = (one for one in self.get_params(ctx) if not isinstance(one, TyperArgument))
        records = [record for one in options if (record := one.get_help_record(ctx))]
        for title, rows in (("Arguments", self._arguments()), ("Options", records)):
            if rows:
                with formatter.section(title):
                    formatter.write_dl(rows)

    def _arguments(self) -> list[tuple[str, str]]:
        arguments = (one for one in self.params if isinstance(one, TyperArgument))
        return [(str(one.metavar), one.help or "") for one in arguments]
