# Writes the R files that test_files.py reads. The five rows are made up.
study <- data.frame(
  id = c("007", "007", "007", "7", "7"),
  seen = as.Date(c("2001-03-04", "2003-03-04", "2004-03-03", "2002-01-31", "2002-03-02")),
  born = as.POSIXct(rep(c("1931-03-04", "1940-01-31"), 3:2), tz = "Europe/Paris"),
  state = factor(c("well", "ill", "dead", "well", "well"), c("well", "ill", "unused", "dead")),
  sorted = factor(c("well", "ill", "dead", "well", NA)),
  since = as.difftime(c(0, 104, 156, 0, 4), units = "weeks"),
  count = c(1L, NA, 3L, 4L, 5L),
  smoker = c(TRUE, NA, TRUE, FALSE, FALSE),
  town = c("Z\u00fcrich", NA, "", "Oslo", "Oslo")
)
study$coded <- structure(
  c(1, 2, 3, 1, 9), labels = c(well = 1, ill = 2, dead = 3, refused = 9), na_values = 9,
  class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double")
)
class(study) <- c("tbl_df", "tbl", "data.frame")
saveRDS(study, "study.rds")
first <- study[1:3, c("id", "seen", "state")]
note <- "not a data frame"
helper <- function(x) x + 1
first$z <- scale(c(1, 2, 3))
first$grade <- c(1, 1, 2)
# haven keeps Stata's .a to .z as a letter inside R's NA.
tagged <- function(letter) {
  readBin(c(as.raw(c(0x7f, 0xf0, 0)), charToRaw(letter), as.raw(c(0, 0, 7, 0xa2))),
    "double", endian = "big")
}
first$died <- structure(sapply(c("a", "a", "b"), tagged, USE.NAMES = FALSE), class = "Date")
first$pair <- cbind(1:3, 4:6)
save(helper, study, first, note, file = "studies.rda", compress = "xz")

# Dates as R makes them by default, with no zone of their own.
Sys.setenv(TZ = "Europe/Berlin")
days <- c("2004-06-10", NA, "2005-01-01")
local <- data.frame(date = as.Date(days), instant = as.POSIXct(days))
local$calendar <- strptime(days, "%Y-%m-%d")
saveRDS(local, "local.rds")
