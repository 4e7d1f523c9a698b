"""What a paper says about grains: functions from tables and maps to tables. They know no store."""
