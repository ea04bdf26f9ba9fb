"""A check that asks the real sites, which audit it and let out only what their policies allow."""

from dfal.advice import worded
from dfal.driver.opening.sites import Sites
from dfal.driver.opening.waiting import ApprovalNeededError
from dfal.driver.problem.agreement import Agreement, survey_of
from dfal.studies.check import CheckStudy, NodeReport, node_reports
from dfal_workers.data import Survey
from dfal_workers.errors import InputError

_UNSEEN = "until the owners approve, no summary leaves, so the nodes' agreement was not checked"


class SitesCheckStudy(CheckStudy):
    """All are opened together, as for a fit: a site in a group refuses a job on part of it."""

    def _check_data(self, sites: Sites) -> None:
        report = self._report
        sources = [source for table in sites.tables() for source in table]
        report.nodes = [NodeReport(name=source.node) for source in sources]
        try:
            with sites.open() as network:
                survey = survey_of(network)
            report.nodes = [
                _as_read_at_site(node, survey) for node in node_reports(sources, survey)
            ]
            if self._spec.coupling is None:
                self._check_agreement(Agreement(survey))
            else:
                report.warnings += worded(text for _, text in survey.warnings)
        except ApprovalNeededError:
            report.warnings.append(_UNSEEN)
        except InputError as error:
            report.problems.append(str(error))
        self._note_verdicts(sites.hearing)


def _as_read_at_site(node: NodeReport, survey: Survey) -> NodeReport:
    """One survey of all the nodes has no file's format, and only the total of dropped rows."""
    dropped = None if survey.dropped and len(survey.site_rows) > 1 else node.dropped
    return node.model_copy(update={"form": "at its site", "dropped": dropped})
