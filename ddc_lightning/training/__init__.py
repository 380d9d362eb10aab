"""The LightningModule, its Trainer, callbacks, logger and metrics."""
