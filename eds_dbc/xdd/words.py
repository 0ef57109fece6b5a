"""The words of CiA 311 for the data types and access types of CiA 301."""

#: The first tag of each type is the one that we write.
IEC_TYPES = {
    "BOOLEAN": ("BOOL",),
    "INTEGER8": ("SINT", "CHAR"),
    "INTEGER16": ("INT",),
    "INTEGER32": ("DINT",),
    "INTEGER64": ("LINT",),
    "UNSIGNED8": ("USINT", "BYTE"),
    "UNSIGNED16": ("UINT", "WORD"),
    "UNSIGNED32": ("UDINT", "DWORD"),
    "UNSIGNED64": ("ULINT", "LWORD"),
    "REAL32": ("REAL",),
    "REAL64": ("LREAL",),
    "VISIBLE_STRING": ("STRING",),
    "UNICODE_STRING": ("WSTRING",),
    "OCTET_STRING": ("BITSTRING",),
}
ACCESS_WORDS = {
    "ro": "read",
    "wo": "write",
    "rw": "readWrite",
    "rwr": "readWriteInput",
    "rww": "readWriteOutput",
    "const": "const",
}
