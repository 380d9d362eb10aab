_target_: ddc_lightning.InventoryDataModule
scale: 1
observations: 1073679
units: 2546
seed: 0
ccp: smoothed  # or paper, network
kernel_error: true  # false makes transition_error=ignore the default
holdout: 0.0
