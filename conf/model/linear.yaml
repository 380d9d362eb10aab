form: linear
