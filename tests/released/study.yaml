data:
  path: panel.csv
  unit: machine
  time: month
  action:
    keep: repair == 0
    fix: repair == 1
  states:
    wear: {}
    kind:
      rule: kind
  utility:
    price:
      actions:
      - fix
      times: -1
    cost:
      actions:
      - keep
      network:
      - kind
      - wear
      zero_at:
        wear: 0
model:
  hidden:
  - 2
starts: 4
