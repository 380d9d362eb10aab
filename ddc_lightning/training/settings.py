"""The Trainer settings that an estimation cannot honour."""

import lightning

from ddc_lightning.errors import InputError


def require_supported(trainer: lightning.Trainer) -> None:
    refusals = {
        f"precision={trainer.precision}": trainer.precision not in ("32-true", "64-true")
        and "estimates and standard errors need float64, which they always get",
        f"devices={trainer.num_devices}": trainer.num_devices > 1
        and "a fit uses one device. To share the starts among jobs, use shards",
        f"num_nodes={trainer.num_nodes}": trainer.num_nodes > 1
        and "a fit uses one machine. To share the starts among jobs, use shards",
        "strategy": trainer.strategy.launcher is not None and "a fit runs in one process",
        f"accelerator={(device := trainer.strategy.root_device.type)}": device in ("mps", "xla")
        and "it has no float64, so set accelerator=cpu",
        "gradient_clip_val": trainer.gradient_clip_val and "the optimizers size their own steps",
        "accumulate_grad_batches": trainer.accumulate_grad_batches != 1
        and "every step already sees the whole panel",
        "overfit_batches": vars(trainer)["overfit_batches"]
        and "every step already sees the whole panel",
        "limit_train_batches=0": trainer.limit_train_batches == 0 and "nothing would be estimated",
    }
    for setting, reason in refusals.items():
        if reason:
            raise InputError(f"The Trainer's {setting} cannot be used: {reason}.")
