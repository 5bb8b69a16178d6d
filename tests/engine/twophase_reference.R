# The estimates that tests/engine/test_designs.py compares with.
library(survey)
rows <- transform(survival::nwtco, histology = histol - 1, late = 1 * (stage >= 3), age = age / 12)
rows$measured <- rows$in.subcohort | rows$rel == 1
design <- twophase(id = list(~seqno, ~seqno), strata = list(NULL, ~rel), subset = ~measured, data = rows)
model <- svyglm(rel ~ histology + late + age, design, family = quasibinomial(), epsilon = 1e-12)
print(coef(summary(model))[, 1:2], digits = 9)
