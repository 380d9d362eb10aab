form: network
hidden: [4, 4, 4, 4]
ridge: 0.3
