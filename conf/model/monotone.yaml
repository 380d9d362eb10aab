form: monotone
hidden: [11]
ridge: 0.3
