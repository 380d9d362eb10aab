form: network
hidden: [4, 4, 4, 4]
ridge: auto
