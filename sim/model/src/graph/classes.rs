//! Dispatch of methods to classes, and the methods that 3D and compute share.

use gxen_shader::ConstantBuffer;

use super::Graph;
use super::context::Class;
use super::errors::{DataError, Error, FirmwareError};
use super::reports::NOTIFY;
use crate::engine::Method;
use crate::memory::{Fault, Port};
use crate::words::{bit, bits};

/// Bit 0 puts constant uploads under the render condition.
const CONDITIONAL_UPLOADS: u32 = 0x30c;
const CLEAR: u32 = 0x19d0;
const QUERY_EXECUTE: u32 = 0x1b0c;
const CONSTANTS_SIZE: u32 = 0x2380;
const CONSTANTS_ADDRESS: u32 = 0x2384;
const CONSTANTS_POSITION: u32 = 0x238c;
const CONSTANTS_DATA: u32 = 0x2390;
const CONSTANTS_DATA_END: u32 = 0x23d0;

/// Why a method failed.
pub(super) enum Failed {
    Error(Error),
    Fault(Fault),
}

impl From<Fault> for Failed {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

impl From<Error> for Failed {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}

impl From<DataError> for Failed {
    fn from(error: DataError) -> Self {
        Self::Error(Error::Data(error))
    }
}

/// Whether this is one of the 32 methods that the class leaves to FECS's firmware.
fn is_firmware(class: Class, method: u32) -> bool {
    let first = match class {
        Class::ThreeD => 0x2300,
        Class::Compute => 0x500,
        Class::TwoD => 0x8e0,
        Class::M2mf => 0x27c,
    };
    (first..first + 0x80).contains(&method)
}

impl Graph {
    /// Runs a method from a pushbuffer or a macro.
    pub(super) fn dispatch(&mut self, port: &mut Port<'_>, method: Method) -> Result<(), Fault> {
        self.current = method;
        match self.execute(port, method) {
            Ok(()) => {}
            Err(Failed::Error(error)) => self.raise(port, error),
            Err(Failed::Fault(fault)) => return Err(fault),
        }
        Ok(())
    }

    pub(super) fn class_of(&self, subchannel: u32) -> Option<Class> {
        Class::from_number(self.context.class_number(subchannel))
    }

    fn execute(&mut self, port: &mut Port<'_>, method: Method) -> Result<(), Failed> {
        let Method { subchannel, address, data } = method;
        if address == Method::BIND {
            self.context.bind_class(subchannel, bits(data, 15, 0));
        }
        let class = self.class_of(subchannel).ok_or(Error::IllegalClass)?;
        if is_firmware(class, address) {
            return Err(Error::Firmware(FirmwareError::FirmwareMethod).into());
        }
        if address != Method::BIND && !self.context.set(class, address, data) {
            return Err(Error::IllegalMethod.into());
        }
        self.report_missing(port, class, address, data);
        match (class, address) {
            (_, NOTIFY) => return self.request_notifier(class, data),
            _ if address == class.condition() => self.test_condition(port, class, data)?,
            (Class::M2mf, _) => self.m2mf(port, address, data)?,
            (Class::TwoD, _) => {}
            (_, QUERY_EXECUTE) => self.query(port, class, data)?,
            (_, CONDITIONAL_UPLOADS) => {
                self.context.set(Class::ThreeD, address, data);
                self.context.set(Class::Compute, address, data);
            }
            (_, CONSTANTS_DATA..CONSTANTS_DATA_END) => self.upload_constant(port, class, data)?,
            (Class::Compute, _) => self.compute(port, address, data)?,
            (Class::ThreeD, CLEAR) => self.clear(port, data),
            (Class::ThreeD, _) => {}
        }
        if self.job.is_none() {
            self.notify(port)?;
        }
        Ok(())
    }

    /// The constant buffer that uploads and binds refer to.
    pub(super) fn selected_constants(&self, class: Class) -> ConstantBuffer {
        let address = self.context.address(class, CONSTANTS_ADDRESS);
        ConstantBuffer { address, bytes: self.context.get(class, CONSTANTS_SIZE) }
    }

    fn upload_constant(
        &mut self,
        port: &mut Port<'_>,
        class: Class,
        data: u32,
    ) -> Result<(), Failed> {
        if bit(self.context.get(class, CONDITIONAL_UPLOADS), 0) && !self.renders(class) {
            return Ok(());
        }
        let buffer = self.selected_constants(class);
        let position = self.context.get(class, CONSTANTS_POSITION);
        let next = position.checked_add(4).filter(|&next| next <= buffer.bytes);
        self.context.set(class, CONSTANTS_POSITION, next.ok_or(DataError::InvalidValue)?);
        Ok(port.write(buffer.address + u64::from(position), &data.to_le_bytes())?)
    }
}
