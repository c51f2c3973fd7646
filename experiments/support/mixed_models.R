# Fits one model with one package. It prints the seconds, the deviance, the fixed effects and the
# deviations, in the order of mixed_models.py.
arguments <- commandArgs(TRUE)
peer <- arguments[1]
is_gaussian <- arguments[2] == "InstEval"
data <- read.csv(file.path(arguments[3], paste0(arguments[2], ".csv")))
formula <- if (is_gaussian) {
  y ~ 1 + service + (1 | s) + (1 | d) + (1 | dept)
} else {
  TICKS ~ factor(YEAR) + cHEIGHT + (1 | INDEX) + (1 | BROOD) + (1 | LOCATION)
}
factors <- if (is_gaussian) c("s", "d", "dept") else c("INDEX", "BROOD", "LOCATION")
suppressMessages(library(sub(",.*", "", peer), character.only = TRUE))

# Like psjax's, these fits leave out the differences that give standard errors.
is_tight <- peer == "lme4, tight"
seconds <- system.time(fit <- if (peer == "glmmTMB") {
  glmmTMB(formula, data, if (is_gaussian) gaussian else poisson, se = FALSE)
} else if (is_gaussian) {
  limits <- if (is_tight) list(xtol_abs = 1e-9, xtol_rel = 1e-9, ftol_abs = 1e-12) else list()
  lmer(formula, data, REML = FALSE, control = lmerControl(calc.derivs = FALSE, optCtrl = limits))
} else if (is_tight) {
  glmer(formula, data, poisson, glmerControl("bobyqa", calc.derivs = FALSE, tolPwrss = 1e-13))
} else {
  glmer(formula, data, poisson, glmerControl(calc.derivs = FALSE))
})[["elapsed"]]

own <- function(parts) if (peer == "glmmTMB") parts$cond else parts
deviations <- sqrt(unlist(lapply(own(VarCorr(fit))[factors], c)))
deviance <- if (peer == "glmmTMB") 2 * fit$fit$objective else -2 * logLik(fit)
numbers <- c(seconds, deviance, own(fixef(fit)), deviations, if (is_gaussian) sigma(fit))
cat(sprintf("%.12g", numbers), "\n")
