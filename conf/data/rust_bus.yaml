_target_: ddc_lightning.RustBusDataModule
path: null
groups: [4]
bins: 90
ccp: smoothed  # or network
holdout: 0.0
read: {encoding: null, delimiter: null, decimal: null, date_format: null, sheet: null}
