"""One module for each way of framing a sensor's bytes. Each names its `SensorProtocol` as `PROTOCOL`."""
