# Prints the values in test_survey.py. The file is that module's `survey_data()`, written by `to_csv`.
library(survey)
data <- read.csv(commandArgs(trailingOnly = TRUE)[1])
show <- function(name, design) {
  fit <- svyglm(y ~ x + z2 + z3, design, family = quasibinomial(), control = glm.control(epsilon = 1e-14))
  numbers <- function(values) paste(sprintf("%.8f", values), collapse = ", ")
  cat(sprintf('"%s": ([%s], [%s], %d),\n', name, numbers(coef(fit)), numbers(SE(fit)), degf(design)))
}
design <- function(rows) svydesign(~psu, strata = ~stratum, weights = ~w, data = rows, nest = TRUE)
show("full", design(data))
show("weights", svydesign(~1, weights = ~w, data = data))
show("strata", svydesign(~1, strata = ~stratum, weights = ~w, data = data))
show("subpopulation", subset(design(data), inside == 1))
for (option in c("adjust", "certainty")) {
  options(survey.lonely.psu = option)
  show(option, design(subset(data, stratum != 3 | psu == 0)))
}
