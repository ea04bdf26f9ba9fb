"""The columns, levels and classes that the nodes agree on. Every kind of job starts from them."""

from dfal.driver.network import Network
from dfal.driver.problem.references import with_references
from dfal.driver.problem.shape import Shape
from dfal.driver.problem.terms import losses_of
from dfal.spec import Spec
from dfal_workers.data import Schema, Survey, agree
from dfal_workers.data.agreement.decision import NO_FEATURE
from dfal_workers.errors import InputError, option
from dfal_workers.protocol.reading import Describe


def survey_of(network: Network) -> Survey:
    return network.total(Describe())


class Agreement:
    def __init__(self, survey: Survey) -> None:
        """Raises `InputError` if the nodes do not fit together."""
        self.survey = survey
        self.schema = agree(survey)

    def for_model(self, spec: Spec) -> tuple[Schema, Shape]:
        """The schema with the spec's reference levels, and the shape of its model."""
        schema = self.schema
        if schema.options.event is not None and not schema.numeric and not schema.levels:
            no_term = f"{option('formula')} has no term, and a model needs at least one"
            raise InputError(NO_FEATURE if schema.options.formula is None else no_term)
        schema = with_references(spec, schema)
        counts = sorted(self.survey.site_rows.items())
        sites = {node: self.survey.site_names[node] for node, rows in counts if rows}
        return schema, Shape.of(spec, schema, losses_of(spec)[0], sites)
