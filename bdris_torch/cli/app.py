"""Arguments, help, and the one place where errors become messages."""

import argparse
import sys
from pathlib import Path
from typing import Any

import yaml

from bdris_torch.cli.commands import COMMANDS, Job
from bdris_torch.cli.config.keys import config_folder
from bdris_torch.cli.config.places import Place, new_folder
from bdris_torch.cli.config.request import Request
from bdris_torch.cli.config.settings import typed
from bdris_torch.cli.console import console
from bdris_torch.errors import BdrisError, unknown
from bdris_torch.experiments.stopping import Terminated, terminable

INFO = ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath")


def main(arguments: list[str] | None = None) -> int:
    """Run a command and return its exit code."""
    arguments = sys.argv[1:] if arguments is None else arguments
    with console():
        return _exit_code(arguments)


def _exit_code(arguments: list[str]) -> int:
    try:
        with terminable():
            _run(arguments)
    except KeyboardInterrupt as stop:
        word, code = ("Terminated.", 143) if isinstance(stop, Terminated) else ("Interrupted.", 130)
        print(f"\n{word}", *getattr(stop, "__notes__", [])[-1:], file=sys.stderr)
        return code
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
    request = Request(
        command,
        options.overrides,
        config_dir=options.config_dir,
        config_file=_config_file(command, options),
        multirun=options.multirun,
        has_plugins=bool(options.plugin),
    )
    from bdris_torch.cli.config.compose import compose

    composed = compose(request)
    config, job = composed.config, Job(command, tuple(path.resolve() for path in options.plugin))
    if options.cfg or options.info:
        used = composed.source.hydra.overrides
        _show_as_hydra(request, [*used.hydra, *used.task], options)
    elif options.package or options.resolve:
        raise BdrisError("--package and --resolve say what --cfg prints. Add --cfg job.")
    elif options.show:
        typed(COMMANDS[command].settings, config)
        print(yaml.safe_dump(config, sort_keys=False, allow_unicode=True), end="")
    elif composed.swept is not None:
        from bdris_torch.cli.sweep import sweep

        sweep(request, composed, job)
    else:
        job.run(config, Place(Path(config.get("output_dir") or new_folder(command, config, request.given))))


def _config_file(command: str, options: argparse.Namespace) -> Path | None:
    """--config FILE, or the same in Hydra's words: --config-name NAME, in the folder of --config-dir."""
    if options.config_name is None:
        return options.config
    if options.config:
        raise BdrisError("--config and --config-name both name the file of settings. Give one.")
    path = Path(options.config_dir or "", options.config_name)
    candidates = [Path(f"{path}{suffix}") for suffix in ("", ".yaml", ".yml")]
    found = next((file for file in candidates if file.is_file()), None)
    if found is None and options.config_name.removesuffix(".yaml") != command:
        raise BdrisError(f"There is no config '{path}'. Give the name of a YAML file, and its folder as --config-dir.")
    return found


def _show_as_hydra(request: Request, overrides: list[str], options: argparse.Namespace) -> None:
    from bdris_torch.cli.config.compose import hydra_for

    with hydra_for(request) as hydra:
        if options.cfg:
            hydra.show_cfg(request.command, overrides, options.cfg, options.package, options.resolve)
        else:
            hydra.show_info(options.info, request.command, overrides)


def _overview() -> argparse.ArgumentParser:
    commands = "\n".join(f"  {name:10}{command.summary}" for name, command in COMMANDS.items())
    parser = argparse.ArgumentParser(
        prog="bdris",
        usage="bdris COMMAND [KEY=VALUE ...]",
        description=f"Semi-blind receivers for beyond-diagonal reconfigurable surfaces.\n\ncommands:\n{commands}",
        epilog="`bdris COMMAND --help` lists a command's settings.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    return parser


def _parser(command: str) -> argparse.ArgumentParser:
    """The settings in the help are the config files themselves, with their comments."""
    summary, example, files, _ = COMMANDS[command]
    texts = [(config_folder() / f"{name}.yaml").read_text(encoding="utf-8") for name in files]
    settings = "\n".join(text.split("\n\n", 1)[-1] if text.startswith("defaults") else text for text in texts)
    parser = argparse.ArgumentParser(
        prog=f"bdris {command}",
        description=f"{summary}\n\nexample:\n  bdris {command} {example}",
        epilog=f"settings and their defaults (write nested ones as system.K=24):\n\n{settings}".replace("%", "%%"),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("overrides", nargs="*", metavar="KEY=VALUE", help="Hydra overrides of the settings below")
    add("-m", "--multirun", action="store_true", help="run every combination of KEY=A,B,C")
    add("--config", type=Path, metavar="FILE", help="a YAML file of settings, such as a config.yaml")
    add(
        "--config-dir",
        "-cd",
        "--config-path",
        "-cp",
        type=Path,
        metavar="DIR",
        help="your own experiment/, channel/, …",
    )
    add("--plugin", type=Path, metavar="FILE", action="append", default=[], help="Python that calls bd.register")
    add("--show", action="store_true", help="print the settings and stop")
    add("--traceback", action="store_true", help="show where an error arose")
    add = parser.add_argument_group("as in any Hydra program").add_argument
    add("--config-name", "-cn", metavar="NAME", help="a file of settings in the folder of --config-dir")
    add("--cfg", "-c", choices=("job", "hydra", "all"), help="print the composed config and stop")
    add("--package", "-p", metavar="KEY", help="with --cfg, print only this part")
    add("--resolve", action="store_true", help="with --cfg, fill in the interpolations")
    add("--info", "-i", nargs="?", const="all", choices=INFO, help="print how the config is composed, and stop")
    return parser


def _message(error: Exception) -> str:
    if isinstance(error, BdrisError):
        return str(error)
    if _is_out_of_memory(error):
        return "Out of memory. Reduce the sizes, receiver.memory_mb or train.batch_size."
    return f"{type(error).__name__}: {error}\nCheck the settings; --traceback shows where this arose."


def _is_out_of_memory(error: Exception) -> bool:
    """PyTorch has an error class for a device that is full, but its CPU allocator raises a plain RuntimeError."""
    if isinstance(error, MemoryError):
        return True
    if "torch" in sys.modules and isinstance(error, sys.modules["torch"].OutOfMemoryError):
        return True
    return isinstance(error, RuntimeError) and "DefaultCPUAllocator" in str(error)


class _Version(argparse.Action):
    """Looks the version up only when asked, since that takes as long as the rest of the help."""

    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(version("bdris-torch"))
        parser.exit()
