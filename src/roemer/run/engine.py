"""Snakemake as the driver's child: `python -m roemer.run.engine ARGUMENT...`.

It has our logger and our SLURM executor among its plugins, and dies with the driver.
"""

import os
import shlex
import signal
import sys
import threading
from typing import Any


def main(*arguments: str) -> None:
    threading.Thread(target=_die_with_the_driver, daemon=True).start()
    from snakemake import cli

    register_plugins()
    quote_for_the_shell()
    cli.main(list(arguments))


def _die_with_the_driver() -> None:
    """Take local jobs along. Those in SLURM's hands finish, and the next run uses their work."""
    os.read(0, 1)
    os.killpg(0, signal.SIGKILL)


def register_plugins() -> None:
    """They are not installed as packages, so that plain `snakemake` stays as its users know it."""
    from snakemake_interface_executor_plugins.registry import ExecutorPluginRegistry
    from snakemake_interface_logger_plugins.registry import LoggerPluginRegistry

    from roemer.run import events, executor

    LoggerPluginRegistry().register_plugin("snakemake_logger_plugin_roemer", events)
    # Under the plugin's own name, so that every slurm- option of a profile holds.
    del ExecutorPluginRegistry().plugins["slurm"]
    ExecutorPluginRegistry().register_plugin("snakemake_executor_plugin_slurm", executor)


def quote_for_the_shell() -> None:
    """Our one patch. Snakemake quotes a remote job's paths as Python does, not as a shell does."""
    from snakemake_interface_executor_plugins import utils

    original = utils.format_cli_value

    def quoted(value: Any, quote: bool = False, base64_encode: bool = False) -> str:
        if isinstance(value, str) and quote and not base64_encode and not utils.is_quoted(value):
            return shlex.quote(value)
        return str(original(value, quote, base64_encode))

    utils.format_cli_value = quoted


if __name__ == "__main__":
    main(*sys.argv[1:])
