form: network
hidden: [6, 6]
ridge: 0.3
