"""Annotations with which `schema.py` declares stored fields apart from the classes that hold them."""

import dataclasses
from typing import Any

from pydantic import AfterValidator, BaseModel, GetCoreSchemaHandler
from pydantic_core import CoreConfig, core_schema

# Many times are infinite. As strings they are valid JSON.
_CONFIG = CoreConfig(ser_json_inf_nan="strings")
_SCALAR_TYPES = frozenset({str, int, float, bool, type(None)})


class Fields:
    """`Annotated[SomeDataclass, Fields(name=type, ...)]` stores exactly these fields, and requires each of them.

    A dataclass field with `init=False` is not stored. Any other difference from the dataclass is a `TypeError`, so a
    renamed attribute cannot change the stored format unnoticed.
    """

    def __init__(self, **field_types: Any) -> None:
        self._field_types = field_types

    def __get_pydantic_core_schema__(self, source: Any, handler: GetCoreSchemaHandler) -> core_schema.CoreSchema:
        names = list(self._field_types)
        attributes = [field.name for field in dataclasses.fields(source) if field.init]
        if set(attributes) != set(names):
            raise TypeError(
                f"{source.__name__} and its stored schema differ in {sorted(set(attributes) ^ set(names))}: "
                "change the schema, increment its VERSION and add a migration"
            )
        fields = [
            core_schema.dataclass_field(name, handler.generate_schema(field_type))
            for name, field_type in self._field_types.items()
        ]
        arguments = core_schema.dataclass_args_schema(source.__name__, fields)
        schema = core_schema.dataclass_schema(source, arguments, names, slots=True, config=_CONFIG)
        if len(attributes) == len(dataclasses.fields(source)):
            return schema

        def initialize_unstored_fields(instance: object) -> object:
            return source(**{name: getattr(instance, name) for name in names})

        return core_schema.no_info_after_validator_function(initialize_unstored_fields, schema)


def _require_all_fields[T](value: T) -> T:
    if isinstance(value, BaseModel):
        if missing := vars(value).keys() - value.model_fields_set:
            raise ValueError(f"{type(value).__name__} lacks the fields {sorted(missing)}")
        _require_all_fields(vars(value))
    elif isinstance(value, dict | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            if type(item) not in _SCALAR_TYPES:
                _require_all_fields(item)
    return value


# For a payload model, which has a stored form of its own. Its defaults do not apply, at any depth.
COMPLETE = AfterValidator(_require_all_fields)
