form: network
hidden: [6, 6]
ridge: auto
