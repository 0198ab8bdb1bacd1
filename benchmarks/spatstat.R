# Prints the figures that tests/families/test_strauss_windows.py compares our draws with:
# the mean and standard error of the points, the close pairs and the sum of the y coordinates.
suppressMessages(library(spatstat.random))
set.seed(1)
report <- function(name, draw, count) {
  values <- replicate(count, {
    X <- draw()
    c(X$n, sum(dist(cbind(X$x, X$y)) < 0.08), sum(X$y))
  })
  cat(name, round(rowMeans(values), 3), round(apply(values, 1, sd) / sqrt(count), 3), "\n")
}
report("hard core", function() rStraussHard(80, 0.5, 0.08, 0.04, square(1), expand = FALSE), 5000)

# The exact samplers take neither a trend nor a polygon, so this is Metropolis-Hastings.
window <- owin(poly = list(
  list(x = c(0, 1, 1, 0.5, 0), y = c(0, 0, 0.6, 1, 0.6)),
  list(x = c(0.3, 0.3, 0.6, 0.6), y = c(0.2, 0.5, 0.5, 0.2))
))
model <- rmhmodel(
  cif = "straush", par = list(beta = 40, gamma = 0.5, r = 0.08, hc = 0.04), w = window,
  trend = function(x, y) 1 + floor(4 * y)
)
control <- rmhcontrol(nrep = 20000, expand = 1, periodic = FALSE, p = 0.2)
report("all three", function() rmh(model, list(n.start = 40), control, verbose = FALSE), 2000)
