"""Arguments, help, and the one place where errors become messages."""

import argparse
import sys
import warnings
from importlib.metadata import version
from pathlib import Path

import yaml

from bdris_torch.cli.commands import COMMANDS, Job
from bdris_torch.cli.compose import Request, config_folder
from bdris_torch.cli.paper import paper
from bdris_torch.cli.sweep import sweep
from bdris_torch.errors import BdrisError, BdrisWarning, unknown


def main(arguments: list[str] | None = None) -> int:
    """Run a command and return its exit code."""
    arguments = sys.argv[1:] if arguments is None else arguments
    with warnings.catch_warnings():
        warnings.simplefilter("always", BdrisWarning)
        warnings.showwarning = _Warner()
        try:
            _run(arguments)
        except KeyboardInterrupt:
            print("\nInterrupted. The same command with this run's output_dir resumes it.", file=sys.stderr)
            return 130
        except Exception as error:
            if "--traceback" in arguments:
                raise
            print(f"error: {_message(error)}", file=sys.stderr)
            return 1
    return 0


def _run(arguments: list[str]) -> None:
    if not arguments or arguments[0].startswith("-"):
        _overview().parse_args(arguments or ["--help"])
    command, *rest = arguments
    if command not in COMMANDS:
        raise unknown("command", command, COMMANDS)
    options = _parser(command).parse_intermixed_args(rest)
    request = Request(command, options.overrides, options.config_dir, options.config, options.multirun)
    job = Job(command, tuple(path.resolve() for path in options.plugin))
    config, is_sweep = request.compose()
    if options.show:
        print(yaml.safe_dump(config, sort_keys=False, allow_unicode=True), end="")
    elif is_sweep:
        sweep(request, config, job)
    elif command == "paper":
        paper(config)
    else:
        job.run(config)


def _overview() -> argparse.ArgumentParser:
    commands = "\n".join(f"  {name:10}{command.summary}" for name, command in COMMANDS.items())
    parser = argparse.ArgumentParser(
        prog="bdris",
        usage="bdris COMMAND [KEY=VALUE ...]",
        description=f"Semi-blind receivers for beyond-diagonal reconfigurable surfaces.\n\ncommands:\n{commands}",
        epilog="`bdris COMMAND --help` lists a command's settings.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=version("bdris-torch"))
    return parser


def _parser(command: str) -> argparse.ArgumentParser:
    """The settings in the help are the config files themselves, with their comments."""
    summary, example, files = COMMANDS[command]
    texts = [(config_folder() / f"{name}.yaml").read_text(encoding="utf-8") for name in files]
    settings = "\n".join(text.split("\n\n", 1)[-1] if text.startswith("defaults") else text for text in texts)
    parser = argparse.ArgumentParser(
        prog=f"bdris {command}",
        description=f"{summary}\n\nexample:\n  bdris {command} {example}",
        epilog=f"settings and their defaults (write nested ones as system.K=24):\n\n{settings}".replace("%", "%%"),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="Hydra overrides of the settings below")
    parser.add_argument("-m", "--multirun", action="store_true", help="run every combination of KEY=A,B,C")
    parser.add_argument("--config", type=Path, metavar="FILE", help="a YAML file of settings, such as a config.yaml")
    parser.add_argument("--config-dir", type=Path, metavar="DIR", help="your own experiment/ and channel/ configs")
    parser.add_argument(
        "--plugin",
        type=Path,
        metavar="FILE",
        action="append",
        default=[],
        help="Python that calls bd.register",
    )
    parser.add_argument("--show", action="store_true", help="print the settings and stop")
    parser.add_argument("--traceback", action="store_true", help="show where an error arose")
    return parser


def _message(error: Exception) -> str:
    if isinstance(error, BdrisError):
        return str(error)
    if isinstance(error, MemoryError) or "allocate" in str(error):
        return "Out of memory. Reduce the sizes, receiver.memory_mb or train.batch_size."
    return f"{type(error).__name__}: {error}\nCheck the settings; --traceback shows where this arose."


class _Warner:
    """Prints each different warning once, without its place in the source."""

    def __init__(self) -> None:
        self.seen: set[str] = set()

    def __call__(self, message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in self.seen:
            self.seen.add(str(message))
            print(f"warning: {message}", file=sys.stderr)
