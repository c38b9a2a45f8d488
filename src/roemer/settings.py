"""What every section of the config has in common."""

from pydantic import BaseModel, ConfigDict


class Settings(BaseModel):
    """A field's docstring is its entry in the config reference."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)
