form: network
hidden: [3, 3, 3, 3, 3, 3]
ridge: 0.3
