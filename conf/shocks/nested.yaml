name: nested
nests: ???   # lists of actions, by label or position, such as [[1,2,3]]
scales: ???  # one in (0, 1] for each nest
