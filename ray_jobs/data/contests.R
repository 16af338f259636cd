# Draw data sets of the ACIC contests with their organisers' packages, and write them as CSV files.
# Usage: Rscript contests.R REPOSITORY YEAR OUT

arguments <- commandArgs(trailingOnly = TRUE)
repository <- arguments[1]
year <- arguments[2]
out <- arguments[3]

library_folder <- file.path(out, "library")
dir.create(library_folder)
.libPaths(c(library_folder, .libPaths()))
install.packages(file.path(repository, year), lib = library_folder, repos = NULL, type = "source")

write_table <- function(table, name) {
  write.csv(table, file.path(out, paste0(name, ".csv")), row.names = FALSE)
}

if (year == "2016") {
  covariates <- aciccomp2016::input_2016
  write_table(covariates, "x")
  for (setting in 1:77) {
    study <- aciccomp2016::dgp_2016(covariates, setting, 11)
    write_table(data.frame(z = study$z, y = study$y, effect = study$y.1 - study$y.0), setting)
  }
  # An entrant's results have a row for each setting of the first replication, then of the second, and so on.
  for (file in Sys.glob(file.path(repository, "bakeoff", "results_orig", "*.rds"))) {
    results <- readRDS(file)[77 * 10 + 1:77, c("sate", "sate.lower", "sate.upper")]
    write_table(results, paste0("entrant-", tools::file_path_sans_ext(basename(file))))
  }
} else {
  write_table(aciccomp2017::input_2017, "x")
  hidden <- aciccomp2017:::transformedData_2017
  write_table(data.frame(x_1 = hidden$x_1, x_10 = as.numeric(hidden$x_10), x_43 = hidden$x_43), "confounders")
  write_table(aciccomp2017::parameters_2017[17:24, c("magnitude", "noise", "confounding")], "settings")
  for (setting in 17:24) {
    for (replication in 1:10) {
      write_table(aciccomp2017::dgp_2017(setting, replication), paste0(setting, "-", replication))
    }
  }
}
