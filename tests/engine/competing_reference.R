# The reference values of test_competing.py.
library(survival)
d <- na.omit(mgus2[c("id", "age", "sex", "hgb", "mspike", "ptime", "pstat", "futime", "death")])
d$months <- ifelse(d$pstat == 1, d$ptime, d$futime)
d$cause <- factor(ifelse(d$pstat == 1, 1, 2 * d$death), 0:2, c("censored", "progression", "death"))
options(digits = 12, width = 160)
fit <- coxph(Surv(months, cause) ~ age + sex + hgb + mspike, d, id = id, ties = "breslow", eps = 1e-12, toler.chol = 1e-14)
dput(unname(coef(fit)))
dput(unname(sqrt(diag(vcov(fit)))))
curves <- survfit(fit, newdata = d)
at <- findInterval(c(12, 120, 360), curves$time)
dput(c(apply(curves$pstate[at, , ], c(1, 3), mean)))  # no event, progression, death
alive <- c(1, rowMeans(curves$pstate[, , 1]))
dput(sum(alive * diff(pmin(c(0, curves$time, Inf), 240))))
