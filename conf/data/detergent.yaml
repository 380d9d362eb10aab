# Store managers order from a distribution center: see docs/detergent.md.
_target_: ddc_lightning.data.detergent.module.DetergentDataModule
path: null # a store–product–day file; without it the panel is simulated
holdout: 0.0
seed: 0 # of the simulation and the pre-estimation networks
sales_cap: 12 # sales are winsorized here, and days with less stock stay out of the demand fit

columns: # the file's names; a price that the file lacks may be null
  date: date
  store: store
  product: product
  retail_price: retail_price
  wholesale_price: wholesale_price
  discount: discount
  sales: sales
  inventory: inventory
  dc_inventory: dc_inventory
  pipeline: pipeline
  order: order
  shipment: shipment

read:
  encoding: null
  delimiter: null
  decimal: null
  date_format: null
  sheet: null

bins: # the most values of each variable
  demand: 5
  congestion: 3
  inventory: 100
  orders: 4
  dc_inventory: 3
  dc_demand: 3

# These apply without a path.
simulation:
  stores: 67
  products: 38
  days: 1429
true_states: false # bin the true mean demands, not the pre-estimated ones
export: null # a file to write the simulated panel to
