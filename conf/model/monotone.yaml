form: monotone
hidden: [11]
ridge: auto
