from .catalog import describe as describe
from .catalog import load as load
from .catalog import names as names
from .catalog import published as published
