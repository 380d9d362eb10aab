# @package _global_
# One warehouse club chain's entry and exit in US counties. Set data.path to club_stores.csv.
defaults:
  - override /data: table

beta: 0.95
data:
  unit: market
  time: year
  action:
    out: active1 == 0
    operate: active1 == 1
  states:
    incumbent:
      column: lactive1
      rule: action == 'operate'
    rivals:
      column: lactive2 + lactive3
      given: [rivals, size, incumbent]
    size:
      column: pop
      given: [size]
  utility:
    profit:
      actions: [operate]
      formula: 1 + size + rivals
    entry_cost:
      actions: [operate]
      times: -(incumbent == 0)
