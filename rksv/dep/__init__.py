"""The DEP-7 export (Datenerfassungsprotokoll): writing ours, reading and auditing anyone's."""
