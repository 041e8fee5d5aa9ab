"""The limits on one request. The service reads each from a `PROXFLOW_*` variable of the same name."""

from pydantic import BaseModel, Field, PositiveFloat, PositiveInt


class Limits(BaseModel):
    """How large a problem the solver accepts."""

    max_states: PositiveInt = Field(128, description="States in a model, and independent noises in it.")
    max_expression_length: PositiveInt = Field(20_000, description="Characters in one expression.")
    max_expression_depth: PositiveInt = Field(200, le=250, description="Nesting in one expression.")
    max_operations: PositiveInt = Field(
        150_000, description="Operations in a model's expressions together, once differentiated."
    )
    max_times: PositiveInt = Field(1_000, description="Output times.")
    max_definitions: PositiveInt = Field(
        1_000,
        description="Definitions in a model, and likewise its inputs, tables, averages, extremes and recorded values.",
    )
    max_input_rows: PositiveInt = Field(1_000_000, description="Values of all of a model's inputs and tables.")
    max_observations: PositiveInt = Field(
        1_000_000, description="Measured values in all sensors: times by quantities and known columns."
    )
    max_events: PositiveInt = Field(256, description="Events in a model, and draws in all of them.")
    max_event_times: PositiveInt = Field(
        10_000, description="Times under `at` and from `every`, in all events together."
    )
    max_firings: PositiveInt = Field(
        1_000_000, le=10**7, description="Jumps and resets of one path, of which a tenth may come in one burst."
    )
    max_ensemble: PositiveInt = Field(10_000_000, description="Paths.")
    max_stepwise_particles: PositiveInt = Field(20_000, description="Particles for the `stepwise` method.")
    max_work: PositiveFloat = Field(1e12, description="Paths times steps times states.")
    max_result_bytes: PositiveInt = Field(256 * 2**20, description="Size of one stored result.")
    max_memory_bytes: PositiveInt = Field(4 * 2**30, description="Memory of one job.")
