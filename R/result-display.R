#' @importFrom generics tidy
#' @export
generics::tidy

say <- function(...) {
  writeLines(paste0(...))
}

print_table <- function(table, heading = NULL, most = 20, digits = 4) {
  if (NROW(table) == 0) {
    return(invisible())
  }
  if (!is.null(heading)) say("\n", heading)
  print(utils::head(table, most), digits = digits, row.names = FALSE)
  if (nrow(table) > most) say("... and ", counted(nrow(table) - most, "more row"))
}

plot_theme <- function() {
  ggplot2::theme_minimal() +
    ggplot2::theme(legend.position = "bottom", panel.spacing = ggplot2::unit(1.2, "lines"))
}

# Okabe and Ito's blue and vermilion, which colour-blind readers can tell apart.
plot_colours <- c(observed = "#0072B2", imputed = "#D55E00")
component_colours <- c(unname(plot_colours), "#009E73", "#CC79A7", "#E69F00", "#56B4E9")

# A factor in the order of first appearance.
in_order <- function(values) {
  factor(values, unique(values))
}
