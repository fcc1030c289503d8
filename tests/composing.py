"""A quicker `hydra.compose` for the hundreds of commands that the tests run. `conftest.py` puts it in place."""

import pickle
from functools import cache

import hydra
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser

from bdris_torch.cli.config.keys import Keys

compose_afresh = hydra.compose


def compose(command, overrides, return_hydra_config):
    """`hydra.compose`, which joins the shipped files only once for each choice of their groups.

    The other overrides are then applied as Hydra applies them last. A command with files of the user's own, or with
    a word of Hydra's, is composed afresh. `test_every_route_gives_the_same_settings` compares the two ways.
    """
    own_files = GlobalHydra.instance().hydra.config_loader.get_sources()[0].configs
    if own_files or any("hydra" in override for override in overrides):
        return compose_afresh(command, overrides, return_hydra_config=return_hydra_config)
    parsed = OverridesParser.create().parse_overrides(overrides)
    choices = [one for one in parsed if one.key_or_group in _groups(command)]
    config = pickle.loads(_joined_files(command, *(one.input_line for one in choices)))
    ConfigLoaderImpl._apply_overrides_to_config([one for one in parsed if one not in choices], config)
    config.hydra.overrides.task = list(overrides)
    return config


@cache
def _groups(command):
    return Keys(command).groups


@cache
def _joined_files(command, *choices):
    return pickle.dumps(compose_afresh(command, list(choices), return_hydra_config=True))
