# Writes the files beside this one, which Python cannot write. Run: Rscript make.R
library(haven)
panel <- data.frame(
  id = bit64::as.integer64(c("9007199254740993", "9007199254740993", "9007199254740995")),
  day = as.Date(c("2020-01-31", "2020-02-29", NA)),
  clock = as.POSIXct(c("2020-01-31 23:30", "2020-02-29 00:30", NA), tz = "America/Chicago"),
  town = factor(c("Zürich", NA, "Bern"), levels = c("Zürich", "Bern")),
  note = c("a", NA, "b"),
  count = c(1L, NA, 3L),
  open = c(TRUE, FALSE, NA),
  price = c(0.7, NA, 1234.5)
)
panel$kids <- labelled(c(0, 2, NA), c(none = 0, two = 2))
saveRDS(tibble::as_tibble(panel), "tibble.rds")
scores <- cbind(price = c(0.7, NA), count = c(1, 2))
title <- "Not a table"
save(panel, scores, title, file = "workspace.rda", compress = "xz")
saveRDS(unname(scores), "matrix.rds")
write_sas(panel[c("day", "note", "count", "price")], "panel.sas7bdat")
write_sav(panel[c("day", "town", "note", "count", "price", "kids")], "panel.sav")
write.table(panel[c("town", "count", "price")], "table.txt")
