# Writes workspace.RData, which holds what only R itself can write. Needs haven and bit64.
trial <- data.frame(
  down = 4:1, x = c(0.5, NA, NaN, -2), flag = c(TRUE, NA, FALSE, TRUE),
  arm = factor(c("b", "a", NA, "b"), levels = c("b", "a", "unused")),
  day = as.Date(c("2024-06-27", NA, "1900-01-01", NA)),
  time = as.POSIXct(c("2024-06-27 12:00", NA, NA, NA), tz = "Europe/Paris"),
  row.names = c("p", "q", "r", "s")
)
trial$town <- c(iconv("Köln", "UTF-8", "latin1"), NA, "Lyon", "東京")
trial$digits <- as.character(c(1L, NA, 100000L, 4L))
trial$sorted <- sort(c(3, 1, 2, 4))
trial$scaled <- scale(c(2, 4, 6, NA))
trial$pair <- cbind(a = 1:4, b = 5:8)
trial$nested <- list(1, 2, 3, 4)
trial$answer <- haven::labelled_spss(c(1, 2, 8, 9), c(Low = 1, High = 2, Refused = 8), na_values = 9)
trial$id <- bit64::as.integer64(c("9007199254740993", NA, "1", "2"))
model <- lm(x ~ down, trial[c("x", "down")])
results <- list(grid = cbind(x = 1:2, z = 3:4))
save(trial, model, results, file = "workspace.RData", compress = "xz")
