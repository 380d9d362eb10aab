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
      quantiles: 20
      given: [stock, action, demand]
    demand:
      column: lag(sales) / usual_sales
      quantiles: 3
      given: [demand]
  utility:
    order_cost:
      actions: [order]
      times: -1
    holding_cost:
      network: [stock, demand]
      times: -1
      zero_at: {stock: 0}
