"""Head models: where electrodes and cortical sources lie, and the lead field between them."""
