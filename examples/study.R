# A study over HTTP, on the hospitals that examples/hospitals.py starts.
# It needs the packages httr and jsonlite. DFAL_URL names the service, and DFAL_TOKEN is its token.

library(httr)

service <- Sys.getenv("DFAL_URL", "http://127.0.0.1:8000")
token <- Sys.getenv("DFAL_TOKEN")

ask <- function(verb, route, body = NULL) {
  # By default, numbers would lose all but four decimals.
  text <- if (!is.null(body)) jsonlite::toJSON(body, auto_unbox = TRUE, digits = I(17), null = "null")
  bearer <- if (nzchar(token)) add_headers(Authorization = paste("Bearer", token))
  response <- VERB(verb, paste0(service, "/v1/", route), bearer, content_type_json(), body = text)
  answer <- jsonlite::parse_json(content(response, "text", encoding = "UTF-8"))
  if (http_error(response)) stop(answer$detail, call. = FALSE)
  answer
}

# Runs one job on a table that every hospital has. The other arguments are the keys of a spec.
run_job <- function(table, ...) {
  node <- function(site) list(name = site, placement = list(site = site), data = list(table = table))
  job <- ask("POST", "jobs", list(nodes = lapply(c("harbour", "hills", "lakeside"), node), ...))
  while (job$state %in% c("queued", "running")) {
    Sys.sleep(0.3)
    said <- job$notice$message
    job <- ask("GET", paste0("jobs/", job$id))
    if (!is.null(job$notice) && !identical(job$notice$message, said)) message(job$notice$message)
  }
  if (!identical(job$status, "converged")) stop(c(job$error$message, job$status, job$state)[1])
  result <- ask("GET", paste0("jobs/", job$id, "/result"))
  for (text in result$warnings) warning(text, call. = FALSE)
  result
}

as_table <- function(rows) do.call(rbind, lapply(rows, unlist))

first <- run_job("trial", kind = "describe", by = "arm")
print(as_table(lapply(first$description$by_group, function(group) group$columns$age)))

curves <- run_job("trial", kind = "survival", by = "arm", times = list(12),
                  data = list(target = "months", event = "died"))
print(as_table(lapply(curves$curves, function(curve) curve$at[["12"]])))
cat("log-rank p:", curves$log_rank$p_value, "\n")

model <- run_job("trial", loss = list(type = "cox"), inference = "model",
                 data = list(formula = "Surv(months, died) ~ arm + age + stage",
                             categorical = list("arm", "stage"), reference = list(arm = "placebo")))
print(exp(as_table(model$inference$terms)[, c("estimate", "lower", "upper")]))

checked <- run_job("later", kind = "validate", model = model)
print(unlist(checked$metrics))
