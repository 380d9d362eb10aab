form: network
hidden: [3, 3, 3, 3, 3, 3]
ridge: auto
