"""Read the run_config.yaml of any release."""

from typing import Any

from ddc_lightning.errors import InputError

CONFIG_VERSION = 2  # version 1 did not record itself


def upgraded(saved: dict[str, Any]) -> dict[str, Any]:
    """Return settings that repeat the saved run, without the version and the typed overrides."""
    settings = dict(saved)
    version = settings.pop("format_version", 1 if "overrides" in settings else CONFIG_VERSION)
    settings.pop("overrides", None)
    if not isinstance(version, int) or version > CONFIG_VERSION:
        raise InputError(
            f"These settings have format version {version}, and this release reads up to "
            f"{CONFIG_VERSION}. Upgrade ddc-lightning."
        )
    if version == 1:
        # It took the transitions as known, but for a network on the simulated store.
        data, model = (settings.get(key) or {} for key in ("data", "model"))
        refitted = data.get("kernel_error") and model.get("form") != "linear"
        settings.setdefault("transition_error", "joint" if refitted else "ignore")
    return settings
