_target_: ddc_lightning.InventoryDataModule
scale: 1
observations: 1073679
units: 2546
seed: 0
ccp: smoothed  # or paper, network
kernel_error: true  # allow for sampling error in the moves of r
holdout: 0.0
