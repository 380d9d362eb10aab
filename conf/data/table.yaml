# Your own panel and model. docs/studies.md explains each key.
_target_: ddc_lightning.data.table.module.TableDataModule
path: null
unit: null # a column, a list of columns, or an expression
time: null # likewise
wide: null # stubs of columns such as Y1, Y2
spells: null # for a row a spell: {duration: …, censored: …}
chosen: null # for a row an alternative: the column that marks the choice
period: null # the distance between a unit's rows; by default, the commonest
keep: null # a condition that selects rows
columns: null # derived columns, as name: expression
action: null # a column, or label: condition for each action
actions: null # the order of a column's actions
available: null # action: condition
ends: null # the chance that nothing follows this period
weights: null # a column of unit weights
weight_kind: null
states: null
utility: null
parameters: null # free parameters inside the utility's expressions
ccp: frequencies # or network
max_states: 100000
holdout: 0.0
read:
  encoding: null
  delimiter: null
  decimal: null
  date_format: null
  sheet: null
  names: null # for a file or a matrix whose columns have none
  member: null # the file to read in a zip archive
