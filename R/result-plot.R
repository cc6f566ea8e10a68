# What all plots share.

plot_theme <- function() {
  ggplot2::theme_minimal() +
    ggplot2::theme(
      legend.position = "bottom", panel.spacing = ggplot2::unit(1.2, "lines"), plot.title.position = "plot"
    )
}

# Okabe and Ito's blue and vermilion, which colour-blind readers can tell apart.
plot_colours <- c(observed = "#0072B2", imputed = "#D55E00")
component_colours <- c(unname(plot_colours), "#009E73", "#CC79A7", "#E69F00", "#56B4E9")

whole_breaks <- function(ends) {
  unique(round(pretty(ends)))
}

check_drawable <- function(table, reason) {
  if (nrow(table) == 0) {
    fail("empty", c("There is nothing to draw.", x = "{reason}", i = "See {.fn summary}."))
  }
  table
}
