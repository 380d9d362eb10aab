# @package _global_
# A supermarket's monthly orders, with a neural holding cost. Set data.path to supermarket.csv.
defaults:
  - override /data: table

beta: 0.99
data:
  unit: product_id
  time: period
  columns:
    usual_sales: unit_mean(sales)
  action:
    wait: orders == 0
    order: orders > 0
  states:
    stock: # in months of the product's usual sales
      column: max(inventory, 0) / usual_sales
      quantiles: 12
    demand:
      column: lag(sales) / usual_sales
      quantiles: 3
      given: [demand]
  utility:
    order_cost:
      actions: [order]
      times: -1
    shortage_cost: # paid in full with no stock, and not at all with a quarter of a month's
      times: -max(1 - 4 * stock, 0)
    holding_cost:
      network: [stock]
      times: -1
      zero_at: {stock: 0}
      monotone: {stock: increasing}
