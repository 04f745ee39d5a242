"""Builds as maturin does, but tags a Linux wheel with the C library that it needs.

Under pip, maturin tags every wheel `linux`, which pip installs on any system, however old.
"""

import os
from collections.abc import Mapping
from typing import Any

import maturin
from maturin import *  # noqa: F403

os.environ["MATURIN_NO_MISSING_BUILD_BACKEND_WARNING"] = "1"


def build_wheel(
    wheel_directory: str,
    config_settings: Mapping[str, Any] | None = None,
    metadata_directory: str | None = None,
) -> str:
    arguments = maturin.get_maturin_pep517_args(config_settings)
    if not any(argument.startswith(("--compatibility", "--manylinux")) for argument in arguments):
        # With no value, it is the oldest system that has all that the library links to.
        arguments = [*arguments, "--compatibility"]
    settings = {**(config_settings or {}), "maturin.build-args": arguments}
    return maturin.build_wheel(wheel_directory, settings, metadata_directory)
